# The 1994 US Census extract, on its official split.
name: adult
label: income
positive: null
sensitive: sex # A column, or a list such as [sex,race] for their intersections
sensitive_as_feature: false
drop: [] # Columns that are not features
categorical: [] # Columns whose numbers are codes
