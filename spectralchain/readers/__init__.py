"""Files in, plain records out. Every convention is converted here."""
