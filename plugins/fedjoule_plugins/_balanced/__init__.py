"""The policy `balanced`: first who trains how much, then bits, then clocks, powers and slots."""
