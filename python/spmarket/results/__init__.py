"""What every fit returns."""
