"""Problems without noise, posed for the semi-Lagrangian scheme. `choice` says when it is used."""
