//! Shares under a stock guest.
