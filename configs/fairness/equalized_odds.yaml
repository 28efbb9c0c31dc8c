name: equalized_odds
bound: 0.05 # The largest difference between two groups' true or false positive rates
