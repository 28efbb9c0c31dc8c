name: null # The weights are free.
