"""What every Monte Carlo estimator is made of.

An estimate is a weighted sum of the sample means of independent sources (`terms`). Each source has
a `tally` of its samples, in memory that does not grow with their number. A quantity (`quantities`,
`tailgrid`) turns tallies into `readings` in the target's own units. The one `loop` of rounds buys
samples from the `budget` by the `allocation`, while an estimator revises its levels by what `bias`
or `decay` predicts. It ends when the error fits and all `checks` pass, or with a `Doubt`.
"""
