import { cacheLife, cacheTag } from 'next/cache';
import { read, show } from '../origin.js';

export async function item(id) {
  'use cache';
  cacheLife('days');
  cacheTag(id);
  return show(await read(id));
}
