# Your own table: delimited text, xlsx or Parquet, compressed or not.
name: csv
path: null # The file
label: null # The column to predict
positive: null # The label, or a list, that stands against all others; not needed for 0/1 or yes/no
sensitive: null # A column, or a list such as [sex,race] for their intersections
sensitive_as_feature: false # Whether the model sees the sensitive columns
drop: [] # Columns that are not features
categorical: [] # Columns whose numbers are codes
test_fraction: 0.25 # The share of the rows that is held out
seed: ${seed} # Of the split

# These are detected. Set them if the file is ambiguous.
encoding: null # Such as utf-8 or cp1252; null detects it
delimiter: null # One character, or comma, semicolon, tab or space; null detects it
decimal: null # point or comma; null detects it
date_order: null # dmy, mdy or ymd, for dates such as 01/02/24; null detects it
dash: null # zero or missing, for a dash among numbers; null detects it
sheet: null # A workbook's sheet, or a file in a zip archive; null detects it
