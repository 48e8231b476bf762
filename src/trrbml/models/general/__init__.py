"""The general model: nonlinear, unsymmetric, or with coefficients that vary in time."""
