"""Price and promotion response from short panels of many markets."""
