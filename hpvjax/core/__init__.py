"""What a model is: parameters, programmes, results and the numerics models share."""
