// What the processes have had acknowledged. It is kept at the origin, which outlives them.

/** A hash of the timestamp at which each key was last written. */
export const LEDGER = 'ledger';
/** Starts the keys that are set once and deleted once, so that no later write hides a lost delete. */
export const GONE = 'gone:';
