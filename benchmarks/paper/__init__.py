"""The experiments of Jiang and Bodenham, "Adaptive online kernel changepoint detection"."""
