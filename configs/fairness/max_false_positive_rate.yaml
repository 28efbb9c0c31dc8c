name: max_false_positive_rate
bound: 0.1 # The largest false positive rate of any group; data.sensitive may be empty
