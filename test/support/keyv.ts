// The Keyv that a user would bring: version 5, or version 6 when TIERKEEP_KEYV6 names a folder in
// which keyv and @keyv/redis 6 are installed. Both are typed as version 5.
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import * as redis5 from '@keyv/redis';
import * as keyv5 from 'keyv';

const folder = process.env.TIERKEEP_KEYV6;

function usersCopy<Module>(name: string, version5: Module): Module {
  return folder ? createRequire(resolve(folder, 'package.json'))(name) : version5;
}

export const { Keyv } = usersCopy('keyv', keyv5);
export type Keyv<Value = unknown> = keyv5.Keyv<Value>;
export const { createKeyv, default: KeyvRedis } = usersCopy('@keyv/redis', redis5);

export const keyvMajor: 5 | 6 = 'setRaw' in Keyv.prototype ? 6 : 5;
if (folder && keyvMajor !== 6) throw new Error(`TIERKEEP_KEYV6: ${folder} holds no Keyv 6.`);

/** A Keyv in memory that keeps values as they are. Each major ignores the other's switch. */
export function plainKeyv(options: keyv5.KeyvOptions = {}): Keyv {
  const unserialized =
    keyvMajor === 6 ? { serialization: false } : { serialize: undefined, deserialize: undefined };
  return new Keyv({ ...unserialized, ...options });
}
