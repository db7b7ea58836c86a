"""DualWeaver (Li et al.): a frozen univariate model forecasts two surrogates that mix the variates."""
