"""Do the model, the poses and the CTF match the images, and what does the model lack?"""
