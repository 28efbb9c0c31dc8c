"""`experiment=budgets`: an untuned `Budget` against tuned multipliers and penalties."""
