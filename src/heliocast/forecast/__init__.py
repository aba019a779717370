"""From a timeline to a forecast table, the same in backtest and live."""
