//! An image that requests share, and that is now and then changed as a whole.

use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};
use quoll_block::Image;

#[derive(Debug)]
struct State {
    /// `None` once it is closed, and during a change.
    image: Option<Arc<Image>>,
    changing: bool,
}

#[derive(Debug)]
pub(super) struct Medium {
    state: Mutex<State>,
    /// Signalled when a change has ended, and when users have let go.
    quiet: Condvar,
}

/// The answer to a request for the image.
pub(super) enum Lease {
    /// [`Medium::returned`] must follow the drop of the last clone.
    Granted(Arc<Image>),
    /// It is being changed.
    Later,
    Closed,
}

impl Medium {
    pub(super) fn new(image: Image) -> Self {
        let state = State { image: Some(Arc::new(image)), changing: false };
        Self { state: state.into(), quiet: Condvar::new() }
    }

    pub(super) fn try_lease(&self) -> Lease {
        let state = self.state.lock();
        match &state.image {
            _ if state.changing => Lease::Later,
            Some(image) => Lease::Granted(image.clone()),
            None => Lease::Closed,
        }
    }

    pub(super) fn returned(&self) {
        let _state = self.state.lock();
        self.quiet.notify_all();
    }

    fn between_changes(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        self.quiet.wait_while(&mut state, |state| state.changing);
        state
    }

    /// Looks at the image, unless it is closed.
    pub(super) fn look<T>(&self, look: impl FnOnce(&Image) -> T) -> Option<T> {
        let image = self.between_changes().image.clone()?;
        let result = look(&image);
        drop(image);
        self.returned();
        Some(result)
    }

    /// Holds new users back, waits for the present ones, and lets `change` have the image.
    pub(super) fn change<T>(&self, change: impl FnOnce(&mut Option<Image>) -> T) -> T {
        let mut state = self.between_changes();
        state.changing = true;
        let is_shared = |image: &Arc<Image>| Arc::strong_count(image) > 1;
        self.quiet.wait_while(&mut state, |state| state.image.as_ref().is_some_and(is_shared));
        let mut image = state.image.take().and_then(Arc::into_inner);
        let result = MutexGuard::unlocked(&mut state, || change(&mut image));
        *state = State { image: image.map(Arc::new), changing: false };
        self.quiet.notify_all();
        result
    }
}
