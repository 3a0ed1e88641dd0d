"""What a fit returns: the posterior, its predictions, its summary and its standard errors."""
