"""The sorted arrays that the estimators see."""
