import { test } from 'node:test';
import { checks } from './checks.js';

for (const [name, check] of Object.entries(checks)) void test(name, check);
