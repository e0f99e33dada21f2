"""The compiled solver of the row form: Newton steps on the active set, and an interior-point method behind them."""
