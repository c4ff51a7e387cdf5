"""The unregularised optimum of a distance on concrete points, from coarse cells to fine ones.

`certificate.certify` is the entrance. It merges the caller's points (`cloud`), gets a bracket in
float64 from `line` or `driver`, and widens it by every rounding (`metric`, `precision`,
`exactness`). The driver's parts are:

    the levels              cells, hierarchy, refining
    the next round          schedule
    the entropic solve      methods, entropic, newton, and scaling, which alone uses the device
    the upper bound         bounds, pairing
    the lower bound         bounds, search, tree, flattening
"""
