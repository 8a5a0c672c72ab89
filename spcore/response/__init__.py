"""The market response system of Bronnenberg and Mahajan (2001)."""
