"""Remove what the default learner's fits both leave out, by a projection on the whole sample.

The bias of an estimate is the product of two regressions' errors. Cross-fitting makes their noise
cancel, but not a shape that both have missed. Least squares on a rich basis removes such a shape
without shrinking it. The results are again predictions, so later stages need know nothing of this.
"""
