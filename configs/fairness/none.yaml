name: null # No bound: the run only measures the gaps.
