//! Guest RAM, access tracking and the pager.
