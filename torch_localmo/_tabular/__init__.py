"""From a file or a DataFrame to a fitted fair classifier. The command and the estimator both call it."""
