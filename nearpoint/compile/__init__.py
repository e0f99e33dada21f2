"""From a model to a form: recognise sets, rewrite, choose a method, explain."""
