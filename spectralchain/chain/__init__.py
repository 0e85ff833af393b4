"""The backbone as torsion and bond angles, and what it carries."""
