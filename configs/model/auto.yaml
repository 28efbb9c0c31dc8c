# An MLP, unless the table is small and shows no need of one.
hidden: [64, 32] # The sizes of the hidden layers
may_be_linear: true # Whether a small table may do without them, unless you set model.hidden
