"""G with no N x N array, for networks that small sets of sites cut into pieces.

`poles` writes G as a short sum of terms |(L + shift)^(-1)|^2, squared entry by entry. `sweep` applies one
term, in dense products on the `fronts` of a nested dissection. `response` adds them up, and treats the
`slow_modes` exactly.
"""
