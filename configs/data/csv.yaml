# Your own table: delimited text or xlsx, gzipped or not.
name: csv
path: null
label: null # A column with two values
positive: null # Not needed for 0/1, yes/no and true/false
sensitive: null # A column, or a list such as [sex,race] for their intersections
sensitive_as_feature: false
drop: [] # Columns that are not features
categorical: [] # Columns whose numbers are codes
test_fraction: 0.25
seed: ${seed} # Of the split

# These are detected. Set them if the file is ambiguous.
encoding: null
delimiter: null
decimal: null # point or comma
sheet: null
