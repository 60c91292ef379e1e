//! KVM, the two guests, the sampler and the clock.
