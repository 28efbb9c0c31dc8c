name: demographic_parity
bound: 0.05
