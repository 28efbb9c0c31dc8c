name: disparate_impact
bound: 0.8 # The smallest ratio of two groups' selection rates: the p% rule
