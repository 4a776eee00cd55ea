"""From a request to a checked result. The function, the command and the dock all call it.

`_prepare.prepare` merges the headers and matches the PSFs. `_run.Run` then calibrates, has the
tiles restored, and turns their `_evidence` into `_advice`.
`_preview` runs it on a region, again and again.
"""
