# Statlog German Credit.
name: german
label: credit
positive: null
sensitive: age # Under 25 or not
sensitive_as_feature: false
drop: []
categorical: []
test_fraction: 0.25
seed: ${seed} # Of the split
