import { afterAll, beforeEach } from 'vitest';
import { cleanupScope } from './cleanup.ts';

// The library reads JR_* variables, and a developer's own must not point a test at a real Redis.
for (const name of Object.keys(process.env)) if (name.startsWith('JR_')) delete process.env[name];

afterAll(cleanupScope());
beforeEach(() => cleanupScope());
