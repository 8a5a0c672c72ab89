"""The market potential model of Finazzi (2013)."""
