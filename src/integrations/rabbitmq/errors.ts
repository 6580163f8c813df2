import { reasonOf, TierError, TierkeepError } from '../../support/errors.js';

/** Only the text tells these apart: amqplib gives a failed handshake no code. */
const REFUSALS = [
  [/Handshake terminated.*ACCESS.REFUSED/, 'TIER_FORBIDDEN', 'Check the user and the password.'],
  [
    /Expected ConnectionOpenOk/,
    'TIER_FORBIDDEN',
    'Check that the vhost exists, has room for a connection, and is open to the user.',
  ],
  [
    /ACCESS.REFUSED/,
    'TIER_FORBIDDEN',
    "Let the user configure, write and read all names that start with the exchange's.",
  ],
  [/inequivalent arg/, 'TIER_REFUSED', 'Give the bus an exchange that nothing else uses.'],
] as const;

export function rabbitError(thrown: unknown): Error {
  if (thrown instanceof TierkeepError) return thrown;
  const reason = reasonOf(thrown);
  const options = { cause: thrown };
  for (const [sign, code, advice] of REFUSALS) {
    if (!sign.test(reason)) continue;
    return new TierError(code, `RabbitMQ refused us. ${advice} (${reason})`, options);
  }
  return new TierError('TIER_UNAVAILABLE', `RabbitMQ is not available: ${reason}`, options);
}
