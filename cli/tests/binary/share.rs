//! Shares on the command line.
