"""The methods that MoMET is compared with."""
