import { greet } from '@/reactor_jobs/greet';

// Otherwise `next build` would render this page, and wait for a job that no node runs.
export const dynamic = 'force-dynamic';

export default async function Page() {
  return <h1>{await greet.call({ name: 'reader' })}</h1>;
}
