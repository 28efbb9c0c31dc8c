name: demographic_parity
bound: 0.05 # The largest difference between two groups' selection rates
