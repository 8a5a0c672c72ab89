"""The spatial error regression."""
