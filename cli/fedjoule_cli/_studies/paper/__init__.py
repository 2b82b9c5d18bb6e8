"""The numerical results of Mo and Xu's paper, section VI, worked out again."""
