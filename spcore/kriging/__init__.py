"""The market kriging model of Bronnenberg and Sismeiro (2002)."""
