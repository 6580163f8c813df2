import type { Rule } from './plan.js';

/** All that a limiter knows of one key. */
export interface Ledger {
  /** The timestamp from which none of it matters. 0 if there is nothing to keep. */
  until: number;
  blockedUntil: number;
  /** Each rule's state by its id. Those of unknown rules stay: another process may have them. */
  states: Record<string, number[]>;
  /** Counts changes, so that the newer of two copies can be told. */
  revision: number;
}

export function createLedger(): Ledger {
  return { until: 0, blockedUntil: 0, states: {}, revision: 0 };
}

export function wipe(ledger: Ledger): void {
  ledger.until = 0;
  ledger.blockedUntil = 0;
  ledger.states = {};
}

export function stateOf(ledger: Ledger, rule: Rule): number[] {
  const known = ledger.states[rule.id];
  if (known !== undefined) return known;
  const fresh = rule.counter.fresh();
  ledger.states[rule.id] = fresh;
  return fresh;
}

/** Notes a change that matters up to the timestamp `until`. */
export function keep(ledger: Ledger, until: number): void {
  if (until > ledger.until) ledger.until = until;
  ledger.revision++;
}

/** Undefined for text that is not a ledger's JSON. */
export function parseLedger(text: unknown): Ledger | undefined {
  try {
    const { until, blockedUntil, states, revision } = JSON.parse(String(text)) as Ledger;
    const lists: unknown[] = [[until, blockedUntil, revision], ...Object.values(states)];
    const sound = (list: unknown): boolean =>
      Array.isArray(list) && list.length > 0 && list.every(Number.isFinite);
    if (typeof states !== 'object' || !lists.every(sound)) return undefined;
    return { until, blockedUntil, states, revision };
  } catch {
    return undefined;
  }
}

/** Here a ledger is {until, blocked until, id, state, id, state...}: a map is slower to decode. */
export const LEDGER_LUA = `
local function find(ledger, id)
  for at = 3, #ledger, 2 do
    if ledger[at] == id then return ledger[at + 1] end
  end
end

local function add(ledger, id, state)
  local size = #ledger
  ledger[size + 1], ledger[size + 2] = id, state
  return state
end

local function stateOf(ledger, rule)
  return find(ledger, rule.id) or add(ledger, rule.id, rule.counter.fresh())
end

local function keep(ledger, expiry)
  if expiry > ledger[1] then ledger[1] = expiry end
  changed = true
end
`;
