"""The terms whose sum is a fit. All have the interface of `term.Term`."""
