"""The live page, and the same plots for reports and notebooks.

Events build a `History`, a history gives a JSON frame, and one page draws frames with BokehJS, whether they come from
a scheduler, from a store or from the page's own file. Only `figures` imports bokeh, and what it makes is cached.
"""
