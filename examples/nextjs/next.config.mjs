// job-reactor needs nothing here. These two stop Next.js from looking for upgrades, and from writing AGENTS.md.
export default {
  agentRules: false,
  experimental: { agentUpgrade: false },
};
