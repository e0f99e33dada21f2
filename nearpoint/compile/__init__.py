"""From a model to a form: expand the expressions, recognise the sets, and merge the rows."""
