import * as tierkeep from 'tierkeep';
import * as redis from 'tierkeep/redis';
import checks from './checks.cjs';

await checks.runAll({ ...checks.checksOf(tierkeep), ...checks.redisChecksOf(tierkeep, redis) });
