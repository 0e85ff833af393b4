"""
@article{EsteveYague2022,
  title = {Spectral decomposition of atomic structures in heterogeneous cryo-EM},
  author = {Esteve-Yagüe, Carlos and Diepeveen, Willem and Öktem, Ozan and Schönlieb, Carola-Bibiane},
  journal = {arXiv},
  year = {2022},
  doi = {https://doi.org/10.48550/arXiv.2209.05546}
}
"""
