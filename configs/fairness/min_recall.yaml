name: min_recall
bound: 0.8 # The least recall of any group; data.sensitive may be empty
