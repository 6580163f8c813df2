import { type ConnectionOptions, createSecureContext, type SecureContextOptions } from 'node:tls';
import { ArgumentError, reasonOf } from '../../support/errors.js';
import { checkBoolean, checkOptions, checkText } from '../../support/validate.js';

export interface MemcachedTlsOptions {
  /** The authorities to trust, as PEM. Default: those that Node.js trusts. */
  readonly ca?: string | Uint8Array | readonly (string | Uint8Array)[] | undefined;
  /** A client certificate as PEM, for a server that asks for one. Default: none. */
  readonly cert?: string | Uint8Array | undefined;
  /** That certificate's private key, as PEM. Default: none. */
  readonly key?: string | Uint8Array | undefined;
  /** The passphrase of an encrypted `key`. Default: none. */
  readonly passphrase?: string | undefined;
  /** The name to ask for by SNI, and to find in the certificate. Default: each node's host. */
  readonly servername?: string | undefined;
  /** `false` accepts any certificate. Default: `true`. */
  readonly rejectUnauthorized?: boolean | undefined;
}

const OPTIONS = [
  'ca',
  'cert',
  'key',
  'passphrase',
  'servername',
  'rejectUnauthorized',
] satisfies (keyof MemcachedTlsOptions)[];

/** What `tls.connect` needs besides an address. No message shows a value: it may be a private key. */
export function resolveTls(given: boolean | MemcachedTlsOptions): ConnectionOptions | undefined {
  if (typeof given === 'boolean') return given ? {} : undefined;
  if (typeof given !== 'object' || ArrayBuffer.isView(given)) {
    throw refusal('tls must be true, false or an object such as { ca }.');
  }
  checkOptions(given, OPTIONS, 'tls');
  const { ca, cert, key, passphrase, servername, rejectUnauthorized } = given;
  for (const [name, value] of Object.entries({ ca, cert, key })) {
    // Node.js takes a path for an empty list of authorities, and then trusts no server.
    if (value === undefined || [value].flat().every(isPem)) continue;
    throw refusal(`tls.${name} must be PEM, as text or a Buffer. If it is a path, read the file.`);
  }
  if ((cert === undefined) !== (key === undefined)) {
    throw refusal('tls.cert and tls.key must both be given, or both be left out.');
  }
  if (passphrase !== undefined && typeof passphrase !== 'string') {
    throw refusal('tls.passphrase must be a string.');
  }
  const options: ConnectionOptions = {};
  if (servername !== undefined) options.servername = checkText(servername, 'tls.servername');
  if (rejectUnauthorized !== undefined) {
    options.rejectUnauthorized = checkBoolean(rejectUnauthorized, 'tls.rejectUnauthorized');
  }
  try {
    const secrets = { ca, cert, key, passphrase } as SecureContextOptions;
    return { ...options, secureContext: createSecureContext(secrets) };
  } catch (error) {
    throw refusal(`tls.cert, tls.key and tls.passphrase do not fit together: ${reasonOf(error)}.`);
  }
}

function isPem(value: unknown): boolean {
  const text = ArrayBuffer.isView(value) ? Buffer.from(value as Uint8Array).toString() : value;
  return typeof text === 'string' && text.includes('-----BEGIN ');
}

function refusal(message: string): ArgumentError {
  return new ArgumentError('INVALID_OPTION', message);
}
