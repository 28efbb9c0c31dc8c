name: equal_opportunity
bound: 0.05 # The largest difference between two groups' true positive rates
